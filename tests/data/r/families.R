# The `laplace` entries of families.json, by glmmTMB and ordinal.
source("tests/data/r/common.R")
library(glmmTMB)

figures <- function(case, fit, beta, errors, covariances) {
  places <- match(plain_name(unlist(case$names)), plain_name(names(beta)))
  list(beta = beta[places], se = errors[places], llf = as.numeric(logLik(fit)), cov_re = lapply(covariances, by_rows))
}

by_clmm <- function(case, data) {
  link <- if (is.null(case$model$link)) "logit" else case$model$link
  data <- transform(data, rating = ordered(rating), judge = factor(judge))
  fit <- ordinal::clmm(r_formula(case$model$formula), data = data, link = link)
  errors <- sqrt(diag(vcov(fit)))[names(fit$beta)]
  c(figures(case, fit, fit$beta, errors, ordinal::VarCorr(fit)), list(thresholds = fit$alpha))
}

by_glmmtmb <- function(case, data) {
  model <- case$model
  formula <- model$formula
  if (!is.null(model$exposure)) formula <- sprintf("%s + offset(log(%s))", formula, model$exposure)
  if (!is.null(model$trials)) formula <- sub("^(\\w+)", sprintf("cbind(\\1, %s - \\1)", model$trials), formula)
  family <- switch(model$family,
    poisson = poisson(), "negative-binomial" = nbinom2(), binomial = binomial(), "beta-binomial" = betabinomial()
  )
  has_zeros <- isTRUE(model$zero_inflation)
  fit <- glmmTMB(r_formula(formula), data, family, ziformula = if (has_zeros) ~1 else ~0)
  made <- figures(case, fit, fixef(fit)$cond, sqrt(diag(vcov(fit)$cond)), VarCorr(fit)$cond)
  c(made, dispersion = sigma(fit), zeros = if (has_zeros) plogis(unname(fixef(fit)$zi)))
}

renew_file("families", function(case) {
  if (is.null(case$laplace)) return(NULL)
  make <- if (case$model$family == "ordinal") by_clmm else by_glmmtmb
  list(laplace = make(case, read_data(case$data)))
})
