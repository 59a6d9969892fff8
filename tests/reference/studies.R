# Writes design.csv, imputed.csv and studies.json. Run it in this folder: Rscript studies.R
suppressMessages({
  library(survey); library(survival); library(ordinal); library(lme4)
  library(mice); library(mitools); library(jsonlite)
})
set.seed(20)
out <- list(versions = lapply(
  c(survey = "survey", survival = "survival", ordinal = "ordinal", lme4 = "lme4", mice = "mice",
    mitools = "mitools", mitml = "mitml"), function(name) as.character(packageVersion(name))))

# A simulated survey of 14 strata with two PSUs each, and a domain that misses some PSUs.
n <- 840
d <- data.frame(stratum = rep(1:14, each = 60), psu = rep(1:28, each = 30), x = round(rnorm(n), 2),
                g = sample(c("a", "b", "c"), n, TRUE), w = round(runif(n, 1, 4), 1))
z <- 0.6 + d$x + 0.8 * (d$g == "b") + rnorm(28, 0, 0.5)[d$psu] + 2.2 * exp(0.2 * d$x) * rnorm(n)
d$y <- pmin(floor(pmax(1 + z / 2, 0)^2), 12)
d$g <- factor(d$g)
d$any <- as.integer(d$y > 0)
d$size <- 3 + d$stratum
d$domain <- d$psu > 5 & d$psu != 20 & runif(n) < 0.7
d$split <- ifelse(d$psu %in% c(12, 28), 100 + d$psu, d$stratum)  # four strata with one PSU
write.csv(d, "design.csv", row.names = FALSE)

cut_at <- function(t) 2 * (sqrt(t) - 1)
with_cells <- function(d, least = 0) transform(
  d, low = ifelse(y > least, cut_at(y), NA), high = ifelse(y < 12, cut_at(y + 1), NA))
d <- with_cells(d)
cells <- Surv(low, high, type = "interval2") ~ x + g
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
star <- function(d, weights) {
  d$case <- weights / mean(weights)
  survreg(cells, d[d$case > 0, ], weights = case, dist = "gaussian", control = tight)
}
probit <- function(d, weights) {
  d$case <- weights / mean(weights)
  glm(any ~ x + g, quasibinomial("probit"), d, weights = case, epsilon = 1e-14, maxit = 100)
}

# Each row's influence on the coefficients, from the score written out here.
influence <- function(d, weights) {
  fit <- star(d, weights)
  X <- model.matrix(~ x + g, d)
  a <- (ifelse(is.na(d$low), -1e3, d$low) - drop(X %*% coef(fit))) / fit$scale
  b <- (ifelse(is.na(d$high), 1e3, d$high) - drop(X %*% coef(fit))) / fit$scale
  score <- cbind(X * (dnorm(a) - dnorm(b)) / fit$scale, a * dnorm(a) - b * dnorm(b))
  (score / (pnorm(b) - pnorm(a))) %*% fit$var[, 1:4] / mean(weights)
}
linearised <- function(design, rows = rep(TRUE, n)) {
  values <- matrix(0, n, 4)
  values[rows, ] <- influence(d[rows, ], d$w[rows])
  design <- update(design, a = values[, 1], b = values[, 2], c = values[, 3], e = values[, 4])[rows, ]
  list(coef = unname(coef(star(d[rows, ], d$w[rows]))), df = degf(design),
       cov = unname(unclass(vcov(svytotal(~ a + b + c + e, design)))))
}
plain <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d)
out$linearised <- list(
  plain = linearised(plain), domain = linearised(plain, d$domain),
  fpc = linearised(svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~size, data = d)))
options(survey.lonely.psu = "average")
lonely <- svydesign(~psu, strata = ~split, weights = ~w, data = d)
out$linearised$average <- linearised(lonely)
out$linearised$average_domain <- linearised(lonely, d$domain)
options(survey.lonely.psu = "fail")

# svysurvreg takes survival's dfbeta residuals, whose score for log(sigma) has the wrong sign in
# interval-censored rows. With that sign turned, its errors are the ones above.
fit <- survreg(cells, d, weights = w / mean(w), dist = "gaussian", control = tight)
parts <- residuals(fit, "matrix")
turned <- cbind(model.matrix(fit) * parts[, "dg"], parts[, "ds"] * ifelse(d$y %in% c(0, 12), 1, -1))
out$svysurvreg <- list(
  se = unname(sqrt(diag(vcov(svysurvreg(cells, plain, dist = "gaussian"))))[1:4]),
  turned = unname(SE(svytotal(turned %*% fit$var[, 1:4] / mean(d$w), plain))))

# Replicates: the coefficients, and the probit model's adjusted prevalences at each level of g.
prevalences <- function(weights, d) {
  fit <- probit(d, weights)
  sapply(c("a", "b", "c"), function(level)
    weighted.mean(predict(fit, transform(d, g = factor(level, levels(d$g))), type = "response"), weights))
}
made <- list(
  jk1 = as.svrepdesign(svydesign(~psu, weights = ~w, data = d), "JK1"),
  jkn = as.svrepdesign(plain, "JKn"), brr = as.svrepdesign(plain, "BRR"),
  fay = as.svrepdesign(plain, "Fay", fay.rho = 0.3),
  bootstrap = as.svrepdesign(plain, "subbootstrap", replicates = 20),
  sdr = as.svrepdesign(plain, "Fay", fay.rho = 0.5))
types <- c(jk1 = "JK1", jkn = "JKn", brr = "BRR", fay = "Fay", bootstrap = "bootstrap",
           sdr = "successive-difference")
for (name in names(made)) {
  factors <- round(weights(made[[name]], "replication"), 6)
  extra <- switch(name, fay = list(rho = 0.3), jkn = list(scale = 1, rscales = made$jkn$rscales),
                  jk1 = list(scale = 27 / 28), list())
  design <- suppressWarnings(do.call(svrepdesign, c(list(
    data = d, repweights = factors * d$w, weights = d$w, type = types[[name]], mse = TRUE,
    combined.weights = TRUE), extra)))
  margins <- withReplicates(design, prevalences)
  out$replicates[[name]] <- list(
    factors = unname(factors[!duplicated(d$psu), ]), df = degf(design),
    se = unname(SE(withReplicates(design, function(w, d) coef(star(d, w))))),
    margins = unname(coef(margins)), margins_se = unname(SE(margins)))
}

model <- svyglm(any ~ x + g, plain, family = quasibinomial("probit"), epsilon = 1e-14)
working <- regTermTest(model, ~g, method = "LRT", df = degf(plain))
means <- svypredmeans(svyglm(any ~ x, plain, family = quasibinomial("probit")), ~g)
out$probit <- list(
  coef = unname(coef(model)), se = unname(SE(model)), df_resid = model$df.residual,
  rao_scott = list(chisq = working$chisq, lambda = working$lambda, p = working$p),
  margins = unname(coef(means)[c("a", "b", "c")]),
  margins_se = unname(SE(means)[match(c("a", "b", "c"), names(coef(means)))]))
out$tails <- lapply(list(c(9, 14), c(0.7, 5), c(40, 30)), function(case) list(
  x = case[1], df = case[2],
  p = pFsum(case[1], rep(1, 3), c(2.5, 1, 0.4), case[2], lower.tail = FALSE, method = "saddlepoint")))

# Imputation: mice fills in x, and each table is fitted by a model whose errors are as ours.
holes <- transform(d[c("y", "x", "g")], x = ifelse(runif(n) < 0.3, NA, x))
imputed <- mice(holes, m = 6, printFlag = FALSE, seed = 1)
filled <- sapply(1:6, function(i) complete(imputed, i)$x)
write.csv(setNames(as.data.frame(filled), paste0("x", 1:6)), "imputed.csv", row.names = FALSE)
tables <- lapply(1:6, function(i) transform(d, x = filled[, i]))
pooled <- function(coefs, covs, df) {
  rubin <- MIcombine(coefs, covs, df.complete = df)
  each <- lapply(1:4, function(j) pool.scalar(
    sapply(coefs, `[`, j), sapply(covs, function(V) V[j, j]), n = df + 1, k = 1))
  d1 <- mitml:::.D1(sapply(coefs, `[`, 2:4),
                    sapply(covs, function(V) V[2:4, 2:4], simplify = "array"), df)
  list(coef = unname(coef(rubin)), se = unname(sqrt(diag(vcov(rubin)))),
       df = sapply(each, `[[`, "df"), fmi = sapply(each, `[[`, "fmi"),
       d1 = list(statistic = drop(d1$F), df_denom = drop(d1$v)))
}
fits <- lapply(tables, star, weights = rep(1, n))
out$pooled$plain <- pooled(lapply(fits, coef), lapply(fits, function(f) f$var[1:4, 1:4]), n - 5)
out$pooled$design <- pooled(
  lapply(tables, function(one) coef(star(one, d$w))),
  lapply(tables, function(one) vcov(svytotal(influence(one, d$w), plain))), degf(plain))

# Unequal variances, and the hurdle as a probit model beside a regression on the positive counts.
for (name in c("plain", "weighted")) {
  d$case <- if (name == "plain") 1 else round(d$w)
  fit <- clm(factor(y) ~ x + g, scale = ~ x + g, data = d, weights = case, link = "probit",
             gradTol = 1e-10)
  out$sigma[[name]] <- list(cuts = unname(fit$alpha), coef = unname(c(fit$beta, fit$zeta)),
                            loglik = fit$logLik)
  gate <- glm(any ~ x, binomial("probit"), d, weights = case, epsilon = 1e-14)
  rest <- survreg(cells, with_cells(d[d$y > 0, ], 1), weights = case, dist = "gaussian",
                  control = tight)
  out$hurdle[[name]] <- list(coef = unname(c(coef(rest), coef(gate))), sigma = rest$scale,
                             se = unname(sqrt(diag(rest$var))[1:4]),
                             loglik = rest$loglik[2] - deviance(gate) / 2)
}

# Group effects, on data sets that R's packages ship. Counts are top-coded so that each occurs.
mixed <- function(formula, data) {
  fit <- clmm(formula, data = data, link = "probit", nAGQ = 25, gradTol = 1e-7)
  list(cuts = unname(fit$alpha), coef = unname(fit$beta), sd = fit$ST[[1]][1], loglik = fit$logLik,
       modes = head(ranef(fit)[[1]][, 1], 8))
}
out$groups <- list(
  epil = mixed(factor(pmin(y, 10)) ~ lbase + trt + V4 + (1 | subject),
               transform(MASS::epil, subject = factor(subject))),
  grouseticks = mixed(factor(pmin(TICKS, 7)) ~ I(cHEIGHT / 100) + YEAR + (1 | BROOD), grouseticks),
  VerbAgg = mixed(resp ~ I(Anger / 10) + btype + situ + (1 | id), VerbAgg))
fit <- glmer(r2 ~ I(Anger / 10) + btype + situ + (1 | id), VerbAgg, binomial("probit"), nAGQ = 25,
             control = glmerControl("bobyqa", optCtrl = list(rhoend = 1e-9), tolPwrss = 1e-12))
out$glmer <- list(coef = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))),
                  sd = unname(getME(fit, "theta")), loglik = as.numeric(logLik(fit)))

writeLines(toJSON(out, digits = 12, auto_unbox = TRUE), "studies.json")
