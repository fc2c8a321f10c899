# What the scripts beside this one share. Run each from the repository's root, as in `Rscript tests/data/r/textbook.R`.
# It fits the models of its file again and prints how far the stored figures are from R's. With --write it stores R's.

stored_file <- function(name) file.path("tests", "data", paste0(name, ".json"))
read_stored <- function(name) jsonlite::read_json(stored_file(name))

read_data <- function(name) {
  if (name == "lectures") return(transform(lme4::InstEval, service = as.numeric(service) - 1))
  paths <- file.path(c("datasets", "tests/data/textbook", "tests/data/families"), paste0(name, ".csv"))
  data <- read.csv(paths[file.exists(paths)][1])
  for (column in names(data)) {
    # patsy orders labels by their characters' codes, whatever the locale.
    labels <- data[[column]]
    if (is.character(labels)) data[[column]] <- factor(labels, sort(unique(labels), method = "radix"))
  }
  data
}

r_formula <- function(text) {
  text <- gsub("**", "^", gsub("np.", "", text, fixed = TRUE), fixed = TRUE)
  as.formula(gsub("\\bC\\(", "factor(", text), env = globalenv())
}

# The same for a coefficient's name in R and in patsy.
plain_name <- function(names) {
  names <- gsub("np\\.|\\bC\\(|factor\\(|\\[T\\.|[]() ]", "", gsub("**", "^", names, fixed = TRUE))
  vapply(strsplit(names, ":"), function(parts) paste(sort(parts), collapse = ":"), "")
}

as_records <- function(table) lapply(seq_len(nrow(table)), function(row) as.list(table[row, ]))
by_rows <- function(matrix) lapply(seq_len(nrow(matrix)), function(row) unname(matrix[row, ]))

# The stored entry, with each number replaced by the one of its name, or its place, in what R made.
renewed <- function(stored, made) {
  if (is.null(made) || is.null(stored)) return(stored)
  if (!is.list(stored)) return(if (is.numeric(stored)) unname(made) else stored)
  places <- if (is.null(names(stored))) seq_along(stored) else match(plain_name(names(stored)), plain_name(names(made)))
  for (index in which(!is.na(places))) stored[index] <- list(renewed(stored[[index]], made[[places[index]]]))
  stored
}

numbers_in <- function(entry) rapply(entry, as.numeric, c("numeric", "integer"), how = "unlist")

# `make` takes a stored case and returns R's figures for it, or NULL if this installation cannot.
renew_file <- function(name, make, cases = read_stored(name), store = identity) {
  for (index in seq_along(cases)) {
    title <- if (is.null(names(cases))) cases[[index]]$name else names(cases)[index]
    made <- suppressMessages(suppressWarnings(make(cases[[index]])))
    if (is.null(made)) next
    old <- numbers_in(cases[[index]])
    cases[[index]] <- renewed(cases[[index]], made)
    unmade <- numbers_in(renewed(cases[[index]], rapply(made, function(values) values * NA, "numeric", how = "replace")))
    gaps <- abs(numbers_in(cases[[index]]) - old) / pmax(abs(old), 1e-3)
    cat(sprintf("%-32s %4d of %4d figures; largest relative gap %.1e\n", title, sum(is.na(unmade)), length(old), max(gaps)))
  }
  if ("--write" %in% commandArgs()) {
    jsonlite::write_json(store(cases), stored_file(name), auto_unbox = TRUE, digits = 10, null = "null", pretty = 1)
  }
}

fit_lmer <- function(model, data) {
  arguments <- list(r_formula(model$formula), data)
  if (!is.null(model$weights)) arguments$weights <- data[[model$weights]]
  do.call(lmerTest::lmer, arguments)
}

lmer_figures <- function(fit) {
  list(
    reml_loglik = as.numeric(logLik(fit)),
    estimate = lme4::fixef(fit),
    se = setNames(sqrt(diag(as.matrix(vcov(fit)))), names(lme4::fixef(fit)))
  )
}

coefficient_column <- function(fit, column, ddf) {
  table <- coef(summary(fit, ddf = ddf))
  setNames(table[, column], rownames(table))
}

anova_records <- function(fit, ddf) {
  table <- anova(fit, ddf = ddf)
  as_records(data.frame(F = table$`F value`, df_num = as.numeric(table$NumDF), df_denom = table$DenDF, pvalue = table$`Pr(>F)`))
}

nlme_figures <- function(fit) {
  table <- summary(fit)$tTable
  list(reml_loglik = as.numeric(logLik(fit)), estimate = table[, "Value"], se = table[, "Std.Error"])
}
