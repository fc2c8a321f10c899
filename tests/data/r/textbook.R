# textbook.json, by lme4, lmerTest, pbkrtest, emmeans and nlme.
source("tests/data/r/common.R")
library(nlme)

by_lme4 <- function(case, data) {
  fit <- fit_lmer(case$model, data)
  made <- lmer_figures(fit)
  made$df_lmerTest <- coefficient_column(fit, "df", "Satterthwaite")
  made$variances <- as_records(as.data.frame(lme4::VarCorr(fit)))
  if ("df" %in% names(case$reml)) made$df <- coefficient_column(fit, "df", "Kenward-Roger")
  if (!is.null(case$reml$means_of)) {
    made$anova <- anova_records(fit, "Satterthwaite")
    means <- emmeans::emmeans(fit, case$reml$means_of, lmer.df = "satterthwaite")
    made$means <- as_records(with(summary(means), data.frame(estimate = emmean, se = SE, df = df)))
    made$tukey <- as_records(with(summary(pairs(means)), data.frame(estimate = estimate, se = SE, pvalue = p.value)))
  }
  made
}

by_nlme <- function(case, data) {
  fixed <- lme4::nobars(r_formula(case$model$formula))
  control <- lmeControl(maxIter = 200, msMaxIter = 200)
  fit <- switch(case$data,
    ovary = lme(fixed, data, ~ 1 | Mare, corAR1(form = ~ step | Mare)),
    exercise = lme(fixed, data, ~ 1 | subject, corCAR1(form = ~ age | subject)),
    ratpups = lme(fixed, data, ~ 1 | Litter, weights = varIdent(form = ~ 1 | Treatment)),
    dialyzer = lme(fixed, data, ~ 1 | Subject, weights = varPower(form = ~pressure)),
    autism_spread = lme(fixed, data, ~ 0 + age2 | childid, weights = varIdent(form = ~ 1 | age2), control = control),
    depression = gls(fixed, data, corSymm(form = ~ I(month / 2) | id), varIdent(form = ~ 1 | month))
  )
  made <- nlme_figures(fit)
  if (!is.null(case$reml$ar1)) made$ar1 <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  made
}

renew_file("textbook", function(case) {
  make <- if (startsWith(case$reml$by, "nlme")) by_nlme else by_lme4
  list(reml = make(case, read_data(case$data)))
})
