# trials.json. The covariance structures need mmrm, and the rest lmerTest, pbkrtest, emmeans, performance and nlme.
# Cases are left as they are where their package is missing, so two installations can share the work.
source("tests/data/r/common.R")

kenward_roger <- function(case, data) {
  fit <- fit_lmer(case$model, data)
  made <- lmer_figures(fit)
  made$se_kr <- coefficient_column(fit, "Std. Error", "Kenward-Roger")
  made$df_kr <- coefficient_column(fit, "df", "Kenward-Roger")
  c(made, list(anova_kr = anova_records(fit, "Kenward-Roger")))
}

structure_by_mmrm <- function(case, data) {
  kind <- sub("_by_arm", "", sub("depression_visits_", "", case$name))
  within <- if (is.null(case$model$correlation_by)) "id" else "treatment / id"
  formula <- as.formula(sprintf("bdi ~ bdi_pre + visit * treatment + %s(visit | %s)", kind, within))
  data <- transform(data, visit = factor(visit), id = factor(id))
  fit <- mmrm::mmrm(formula, data)
  adjusted <- mmrm::mmrm(formula, data, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  table <- coef(summary(fit))
  covariance <- mmrm::VarCorr(fit)
  list(
    reml_loglik = as.numeric(logLik(fit)), estimate = table[, 1], se = table[, 2], df = table[, "df"],
    se_kr = coef(summary(adjusted))[, 2],
    covariance = if (is.list(covariance)) lapply(covariance, by_rows) else by_rows(covariance)
  )
}

spatial <- function(case, data) {
  model <- case$model
  law <- if (model$correlation == "exponential") nlme::corExp else nlme::corGaus
  places <- if (is.null(model$groups)) ~ latitude + longitude else ~ latitude + longitude | Block
  start <- if (model$nugget) c(10, 0.2) else 1
  fit <- nlme::gls(r_formula(model$formula), data, law(start, places, model$nugget))
  c(nlme_figures(fit), scale = fit$sigma^2, as.list(coef(fit$modelStruct$corStruct, unconstrained = FALSE)))
}

# The estimate is the column before SE, whatever emmeans calls it.
emmeans_records <- function(grid) {
  table <- summary(grid, infer = TRUE)
  estimate <- table[[match("SE", names(table)) - 1]]
  as_records(data.frame(
    estimate, se_kr = table$SE, df_kr = table$df, lower = table$lower.CL, upper = table$upper.CL, pvalue = table$p.value
  ))
}

means <- function(case, data) {
  ask <- case$ask
  fit <- fit_lmer(case$model, data)
  type <- if (is.null(ask$type)) "link" else ask$type
  grid <- emmeans::emmeans(fit, unlist(ask$of), weights = ask$weights, lmer.df = "kenward-roger", type = type)
  made <- c(lmer_figures(fit), list(means = emmeans_records(grid)))
  if (!is.null(case$contrasts)) {
    method <- if (is.list(ask$contrast)) list(custom = unlist(ask$contrast)) else ask$contrast
    adjust <- if (is.null(ask$adjust)) "none" else ask$adjust
    if (is.null(method)) {
      contrasts <- emmeans::contrast(grid, interaction = ask$interaction, adjust = adjust)
    } else {
      contrasts <- emmeans::contrast(grid, method, adjust = adjust)
    }
    made$contrasts <- emmeans_records(contrasts)
  }
  c(made, list(anova = anova_records(fit, "Satterthwaite"), anova_kr = anova_records(fit, "Kenward-Roger")))
}

influence <- function(case, data) {
  fit <- fit_lmer(case$model, data)
  groups <- lme4::getME(fit, "flist")[[1]]
  without <- function(level) lme4::fixef(fit) - lme4::fixef(fit_lmer(case$model, data[groups != level, ]))
  explained <- performance::r2_nakagawa(fit)
  c(lmer_figures(fit), list(
    aic = AIC(fit), bic = BIC(fit), r2_marginal = explained$R2_marginal, r2_conditional = explained$R2_conditional,
    change = sapply(levels(groups), without, simplify = FALSE)
  ))
}

makers <- list(
  "kenward-roger" = kenward_roger, structure = structure_by_mmrm, spatial = spatial, means = means, influence = influence
)
renew_file("trials", function(case) {
  package <- switch(case$kind, structure = "mmrm", spatial = "nlme", "lmerTest")
  if (requireNamespace(package, quietly = TRUE)) makers[[case$kind]](case, read_data(case$data))
})
