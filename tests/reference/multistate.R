# From the project's root: Rscript tests/reference/multistate.R
suppressPackageStartupMessages(library(survival))

d <- subset(mgus2, id <= 450)
ill <- d$pstat == 1
d$last <- ifelse(d$death == 1, "death", "censor")
first <- transform(d, start = 0, stop = ptime - 0.5 * (ill & ptime == futime),
                   state = ifelse(ill, "pcm", last))
second <- transform(d, start = first$stop, stop = futime, state = last)[ill, ]
d <- rbind(first, second)
d$state <- factor(d$state, c("censor", "pcm", "death"))  # states 1, 2, 3: initial, pcm, death
d$w <- 1 + d$id %% 3 / 2

new <- data.frame(age = c(60, 80), sex = c("F", "M"))
tight <- coxph.control(eps = 1e-11, iter.max = 50)
main <- Surv(start, stop, state) ~ age + sex
# ctype = 1, as the tie correction of multi-state curves is not that of single-event curves.
report <- function(fit) {
  curves <- summary(survfit(fit, new, ctype = 1), times = c(72, 120, 240))$pstate[, , c(1, 3, 2)]
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), loglik = fit$loglik[2],
       probability = c(aperm(curves, c(3, 1, 2))))  # by row, then time, then state
}
results <- list(
  separate = report(coxph(main, d, id = id, control = tight)),
  breslow = report(coxph(main, d, id = id, ties = "breslow", control = tight)),
  weighted = report(coxph(main, d, id = id, weights = w, control = tight)),
  shared = report(coxph(list(Surv(start, stop, state) ~ sex, 1:3 + 2:3 ~ age / common), d,
                        id = id, control = tight))
)
baseline <- coxph(list(main, 1:3 + 2:3 ~ 1 / shared), d, id = id, control = tight)
results$baseline <- list(coef = unname(coef(baseline)), se = unname(sqrt(diag(vcov(baseline)))),
                         loglik = baseline$loglik[2])
jsonlite::write_json(results, "tests/reference/multistate.json", auto_unbox = TRUE, digits = 12)
