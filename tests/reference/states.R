# Writes states.json: R's Aalen-Johansen curves. From this folder: Rscript states.R
library(survival)

d <- mgus2
ill <- d$pstat == 1
d$last <- ifelse(d$death == 1, "death", "censor")
d$w <- 0.4 + d$id %% 5 / 3
first <- transform(d, start = 0, stop = ptime - 0.5 * (ill & ptime == futime),
                   state = ifelse(ill, "pcm", last))
second <- transform(d, start = first$stop, stop = futime, state = last)[ill, ]
both <- rbind(first, second)
first$state <- factor(first$state, c("censor", "death", "pcm"))
both$state <- factor(both$state, c("censor", "death", "pcm"))

values <- function(fit) {
  s <- summary(fit, times = c(12, 60, 120.5, 240, 360))
  list(probability = c(t(s$pstate)), se = c(t(s$std.err)), lower = c(t(s$lower)),
       upper = c(t(s$upper)), n_risk = c(t(s$n.risk)),
       mean = unname(summary(fit, rmean = 240)$table[, "rmean"]))
}
cases <- list(
  competing = values(survfit(Surv(stop, state) ~ sex, first)),
  illness = values(survfit(Surv(start, stop, state) ~ sex, both, id = id)),
  weighted = values(survfit(Surv(start, stop, state) ~ sex, both, id = id, weights = w))
)
writeLines(jsonlite::toJSON(cases, digits = I(12), na = "null"), "states.json")
