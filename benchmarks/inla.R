# Fit, with INLA, the model that inla.py wrote to a folder, and write the time and the posterior there.
# Usage: Rscript inla.R FOLDER
suppressMessages(library(INLA))

# Our default priors, which are all among INLA's own.
exponential_sd <- function(prior) list(prior = "pc.prec", param = c(1, exp(-prior$lam)))
uniform_share <- list(prior = "logitbeta", param = c(1, 1))
log_normal <- function(prior) list(prior = "normal", param = c(prior$mu, prior$sigma^-2))

# The CAR's precision, tau (D - rho C), has two exact forms in INLA. generic1 has tau (I - rho D^-1/2 C D^-1/2) for the
# effects times D^1/2. It keeps our parameters, but finds every eigenvalue of a dense matrix.
generic1 <- function(C, prior) {
  roots <- Diagonal(x = pmax(rowSums(C), 1)^-0.5)
  list(C = roots %*% C %*% roots, weights = diag(roots), hyper = list(prec = log_normal(prior), beta = uniform_share))
}

# generic3 stays sparse, with k ((D - C) + d D), where k = tau rho and d = (1 - rho) / rho. The change from
# (log tau, logit rho) to (log k, log d) has Jacobian 1. THETA1 is log d, as THETA0 is log psi.
generic3 <- function(C, prior) {
  D <- Diagonal(x = pmax(rowSums(C), 1))
  z <- sprintf("(x + log(1 + exp(THETA1)) - (%.17g)) / %.17g", prior$mu, prior$sigma)
  list(C = list(D - C, D), hyper = list(
    prec1 = list(initial = 0, fixed = TRUE),
    prec2 = c(uniform_share, initial = 0),
    prec.common = list(prior = sprintf("expression: z = %s; return(-z * z / 2);", z), fixed = FALSE)
  ))
}

# Knorr-Held's type IV, with the areas of one period after another. It sums to zero over each area's periods, and over
# each component in each period, of which the first follows from the others.
type4 <- function(C, periods) {
  scaled <- function(Q) inla.scale.model(Q, list(A = matrix(1, 1, nrow(Q)), e = 0))
  parts <- Filter(function(areas) length(areas) > 1, inla.read.graph(C)$cc$nodes)
  members <- t(sapply(parts, function(areas) seq_len(nrow(C)) %in% areas))
  A <- rbind(kronecker(matrix(1, 1, periods), diag(nrow(C))), kronecker(diag(periods)[-1, ], members))
  walk <- Matrix(crossprod(diff(diag(periods))), sparse = TRUE)
  list(Q = kronecker(scaled(walk), scaled(Diagonal(x = rowSums(C)) - C)), sums = list(A = A, e = numeric(nrow(A))))
}

fit <- function(model, rows, links) {
  priors <- model$priors
  C <- sparseMatrix(links$i, links$j, x = 1, dims = rep(max(rows$area), 2))
  terms <- paste0("x", seq_along(model$mu))
  fixed <- list(mean = as.list(setNames(model$mu, terms)), prec = as.list(setNames(model$sigma^-2, terms)))
  if (model$form == "generic1") {
    car <- generic1(C, priors$tau)
    effects <- "f(area, car$weights, model = 'generic1', Cmatrix = car$C, hyper = car$hyper)"
  } else if (model$form == "generic3") {
    car <- generic3(C, priors$tau)
    effects <- "f(area, model = 'generic3', Cmatrix = car$C, hyper = car$hyper)"
  } else {
    effects <- "f(area, model = 'bym2', graph = C, scale.model = TRUE, constr = TRUE, adjust.for.con.comp = TRUE,
                  hyper = list(prec = exponential_sd(priors$sd_area), phi = uniform_share))"
  }
  if (model$form == "type4") {
    both <- type4(C, max(rows$period))
    rows$cell <- (rows$period - 1) * nrow(C) + rows$area
    effects <- c(
      effects,
      "f(period, model = 'rw1', scale.model = TRUE, hyper = list(prec = exponential_sd(priors$sd_time)))",
      "f(cell, model = 'generic0', Cmatrix = both$Q, extraconstr = both$sums, rankdef = nrow(both$sums$A),
         hyper = list(prec = exponential_sd(priors$sd_interaction)))"
    )
  }
  plain <- is.null(priors$psi)
  own <- if (plain) list() else list(hyper = list(size = log_normal(priors$psi)))
  inla(
    reformulate(c("0", terms, effects), "y"), if (plain) "poisson" else "nbinomial", data = rows, E = exposure,
    control.fixed = fixed, control.family = own, num.threads = paste0(model$cores, ":1")
  )
}

# The means and sds of the coefficients and of our parameters, with psi and tau as logs.
# generic3's tau needs draws, as it depends on k and d.
posterior <- function(result, form) {
  moments <- function(transform, marginal) {
    both <- inla.emarginal(function(x) c(transform(x), transform(x)^2), marginal)
    c(both[1], sqrt(both[2] - both[1]^2))
  }
  sd_of <- function(log_precision) exp(-log_precision / 2)
  transforms <- switch(form,
    generic1 = list(psi = identity, tau = identity, rho = plogis),
    generic3 = list(psi = identity, rho = function(x) plogis(-x)),
    bym2 = list(sd_area = sd_of, spatial_share = plogis),
    type4 = list(sd_area = sd_of, spatial_share = plogis, sd_time = sd_of, sd_interaction = sd_of)
  )
  found <- Map(moments, transforms, result$internal.marginals.hyperpar[seq_along(transforms)])
  if (form == "generic3") {
    set.seed(1)
    theta <- inla.hyperpar.sample(40000, result, intern = TRUE, improve.marginals = TRUE)
    tau <- theta[, 3] + log1p(exp(theta[, 2]))
    found$tau <- c(mean(tau), sd(tau))
  }
  rbind(as.matrix(result$summary.fixed[c("mean", "sd")]), do.call(rbind, found))
}

setwd(commandArgs(TRUE)[1])
model <- jsonlite::fromJSON("model.json")
rows <- read.csv("rows.csv")
links <- read.csv("links.csv")
# R loads a package's functions at their first call, which is kept off the clock as our imports are.
invisible(inla(y ~ f(i), "poisson", data = list(y = c(1, 4, 2, 9), i = 1:4), num.threads = "1:1"))
invisible(crossprod(Diagonal(2) - sparseMatrix(1:2, 2:1, x = 1)))
seconds <- system.time(result <- fit(model, rows, links))[["elapsed"]]
write.csv(posterior(result, model$form), "posterior.csv")
writeLines(format(seconds), "seconds.txt")
