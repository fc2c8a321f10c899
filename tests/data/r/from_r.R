# from_r.json, by stats, splines, lmerTest and emmeans.
source("tests/data/r/common.R")
library(splines)
library(emmeans)
emm_options(lmer.df = "satterthwaite")

fitted_to <- function(name, formula) fit_lmer(list(formula = formula), read_data(name))
columns <- function(grid) with(summary(grid), list(estimate = summary(grid)[[attr(summary(grid), "estName")]], se = SE, df = df))

make <- function(case) {
  x <- unlist(case$x)
  bases <- list(poly(x, 3), ns(x, df = 3), ns(x, knots = c(3, 8), Boundary.knots = c(1, 10)))
  bases <- lapply(bases, function(basis) list(fitted = by_rows(basis), new = by_rows(predict(basis, unlist(case$new)))))
  type_2 <- anova(fitted_to("ratpups", "weight ~ Treatment*sex + Lsize + (1|Litter)"), type = 2)
  oats <- fitted_to("oats", "Y ~ N*V + (1|B/V)")
  spline <- fitted_to("bodyweight", "weight ~ ns(Time, df = 3)*Diet + (1|Rat)")
  # Dunnett's p-values are by simulation.
  set.seed(1)
  list(
    bases = setNames(bases, names(case$bases)),
    ratpups_type_2 = setNames(type_2$`F value`, rownames(type_2)),
    oats_dunnett = summary(contrast(emmeans(oats, "V"), "trt.vs.ctrl", adjust = "mvt"))$p.value,
    oats_by = columns(emmeans(oats, "N", by = "V")),
    bodyweight_trend = columns(emtrends(fitted_to("bodyweight", "weight ~ Time*Diet + (Time|Rat)"), "Diet", "Time")),
    bodyweight_spline = columns(emmeans(spline, "Diet", by = "Time", at = list(Time = c(10, 50))))
  )
}

renew_file("from_r", make, list(from_r = read_stored("from_r")), function(cases) cases$from_r)
