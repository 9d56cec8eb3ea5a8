# From the project's root: Rscript tests/reference/transitions.R
suppressPackageStartupMessages(library(survival))

ill <- mgus2$pstat == 1
last <- ifelse(mgus2$death == 1, "death", "censor")
first <- transform(mgus2, start = 0, stop = ptime - 0.5 * (ill & ptime == futime),
                   state = ifelse(ill, "pcm", last))
second <- transform(mgus2, start = first$stop, stop = futime, state = last)[ill, ]
d <- rbind(first, second)
d$state <- factor(d$state, c("censor", "pcm", "death"))
fit <- coxph(Surv(start, stop, state) ~ age, d, id = id, ties = "breslow")
counts <- survcheck(Surv(start, stop, state) ~ 1, d, id = id)$transitions
jsonlite::write_json(
  list(coef = unname(coef(fit)), se = sqrt(diag(fit$var)), counts = unclass(counts)[1:2, ]),
  "tests/reference/transitions.json", digits = 13
)
