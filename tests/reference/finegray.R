# R's Fine-Gray fits. From the project's root: Rscript tests/reference/finegray.R
library(survival)
d <- mgus2[mgus2$id %% 31 == 0 | (mgus2$pstat == 1 & mgus2$id %% 6 == 0), ]
d$state <- factor(ifelse(d$pstat == 1, "pcm", ifelse(d$death == 1, "death", "censor")), c("censor", "pcm", "death"))
d$time <- ceiling(d$ptime / 6)
d$w <- 0.5 + (d$id %% 7) / 4
d$entry <- pmin((d$id %% 5) * (d$id %% 11), d$time - 1)
d$site <- d$id %% 23
early <- transform(d[d$time - d$entry > 3, ], time = entry + 2, state = factor("censor", levels(d$state)), age = age - 5)
late <- transform(d, entry = ifelse(time - entry > 3, entry + 2, entry))
split <- rbind(early, late)
split <- split[order(split$id, split$time), ]
new <- data.frame(age = c(60, 80), sex = c("F", "M"))
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)
answers <- function(long, right = "age + sex", ties = "efron", unit = "id") {
  long$unit <- long[[unit]]
  formula <- as.formula(paste("Surv(fgstart, fgstop, fgstatus) ~", right))
  f <- coxph(formula, long, weights = fgwt, cluster = unit, ties = ties, control = tight, model = TRUE)
  curves <- lapply(1:2, function(i) summary(survfit(f, new[i, ]), times = c(5, 20, 35)))
  list(
    coef = unname(coef(f)), se = sqrt(diag(f$var)), loglik = f$loglik, score = c(f$score, f$rscore),
    incidence = 1 - unlist(lapply(curves, `[[`, "surv")), incidence_se = unlist(lapply(curves, `[[`, "std.err"))
  )
}
kept <- Surv(time, state) ~ age + sex + id + site
delayed <- Surv(entry, time, state) ~ age + sex + id
jsonlite::write_json(list(
  efron = answers(finegray(kept, d, etype = "pcm")),
  breslow = answers(finegray(kept, d, etype = "death"), ties = "breslow"),
  weighted = answers(finegray(kept, d, etype = "pcm", weights = w), unit = "site"),
  strata = answers(finegray(Surv(time, state) ~ age + id + strata(sex), d, etype = "pcm") |>
    (\(long) transform(long, sex = d$sex[match(id, d$id)]))(), "age + strata(sex)"),
  delayed = answers(finegray(delayed, d, etype = "pcm", id = id)),
  split = answers(finegray(delayed, split, etype = "pcm", id = id))
), "tests/reference/finegray.json", digits = 12, pretty = TRUE)
