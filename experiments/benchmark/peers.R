# Times an installed R package on each row of a file of counts, through its default settings.
#
#   Rscript peers.R PACKAGE TASK COUNTS.csv ANSWERS.csv THETA...
#
# An answer is: seconds, converged, log-likelihood, then the estimate (or the score) in torchcop's
# order and scale. THETA is used only by the tasks that evaluate and do not fit.

arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
task <- arguments[2]
counts <- unname(as.matrix(read.csv(arguments[3], header = FALSE)))
theta <- as.numeric(arguments[-(1:4)])
suppressPackageStartupMessages(library(package, character.only = TRUE))

GROUP_SIZE <- 3

as_ratings <- function(y) {
  matrix(y, ncol = GROUP_SIZE, byrow = TRUE,
         dimnames = list(NULL, paste("c", seq_len(GROUP_SIZE), 1, sep = ".")))
}

# Both series packages order their coefficients as log(mu), 1 / k, rho.
series_answer <- function(fit, b) c(fit$convergence == 0, -fit$maximum, b[3], exp(b[1]), 1 / b[2])

fit_gcmr_series <- function(y, ...) {
  fit <- gcmr(y ~ 1, data = data.frame(y = y), marginal = negbin.marg(),
              cormat = arma.cormat(1, 0), ...)
  series_answer(fit, fit$estimate)
}

fit_gctsc <- function(y, method) {
  fit <- gctsc(y ~ 1, data = data.frame(y = y), marginal = negbin.marg(link = "log"),
               cormat = arma.cormat(1, 0), method = method, c = 0.5, family = "gaussian",
               options = gctsc.opts(seed = 1))
  series_answer(fit, fit$coef)
}

tasks <- list(
  sklarsomega = list(
    anova_dt = function(y) {
      fit <- sklars.omega(as_ratings(y), level = "count", control = list(dist = "poisson"))
      c(fit$convergence == 0, -fit$value, fit$coefficients)
    },
    # The body of the package's sandwich bootstrap, called directly so that it sees our datasets.
    anova_score = local({
      delayedAssign("pattern", build.R(as_ratings(counts[1, ]))$R)
      function(y) c(TRUE, NA, sklarsomega:::gr.helper(y, theta, pattern, "poisson"))
    })
  ),
  gctsc = list(
    series_dt = function(y) fit_gctsc(y, "CE"),  # its "CE" at c = 0.5 is the DT
    series_tmet = function(y) fit_gctsc(y, "TMET")
  ),
  gcmr = list(
    series_ghk = fit_gcmr_series,
    series_ghk_value = function(y) {
      options <- gcmr.options(no.se = TRUE)
      options$nrep <- max(options$nrep)
      options$opt <- function(start, loglik, lower, upper) {
        list(estimate = start, maximum = -sum(loglik(start)), convergence = 0)
      }
      fit_gcmr_series(y, start = c(log(theta[2]), 1 / theta[3], theta[1]), options = options)
    },
    anova_ghk = function(y) {
      frame <- data.frame(y = y, id = (seq_along(y) - 1) %/% GROUP_SIZE)
      fit <- gcmr(y ~ 1, data = frame, marginal = poisson.marg(),
                  cormat = cluster.cormat(id, "exchangeable"))
      c(fit$convergence == 0, -fit$maximum, fit$estimate[2], exp(fit$estimate[1]))
    }
  )
)
run <- tasks[[package]][[task]]

timed <- function(y) {
  began <- Sys.time()
  answer <- tryCatch(run(y), error = function(e) NULL)
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  c(seconds, if (length(answer) == 2 + length(theta)) answer else c(FALSE, NA, theta * NA))
}

invisible(compiler::enableJIT(0))  # packages come compiled; compiling this file is not their time
set.seed(1)
# A warm-up, cut short for a long series. A broken installation stops here with its own message.
invisible(run(head(counts[1, ], 60)))
write.table(t(apply(counts, 1, timed)), arguments[4], sep = ",", na = "nan",
            row.names = FALSE, col.names = FALSE)
