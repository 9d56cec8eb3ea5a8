# Writes accuracy.json: R's concordance. From this folder: Rscript accuracy.R
library(survival)

load_data <- function(name) {
  d <- getExportedValue("survival", name)
  d$.w <- 0.4 + (seq_len(nrow(d)) %% 5) / 3
  d$.row <- seq_len(nrow(d))
  d
}
values <- function(k) {
  counts <- if (is.matrix(k$count)) colSums(k$count) else k$count
  list(estimate = k$concordance, se = sqrt(k$var), pairs = unname(counts))
}
timewt <- c(harrell = "n", uno = "n/G2")

scored <- function(data, score, time, start = NULL, strata = NULL, weighted = FALSE,
                   cluster = NULL, method = "harrell", tau = NULL) {
  d <- load_data(data)
  if (!weighted) d$.w <- 1
  d$.unit <- d[[if (is.null(cluster)) ".row" else cluster]]
  formula <- paste0("Surv(", paste(c(start, time, "status"), collapse = ", "), ") ~ ", score,
                    if (!is.null(strata)) paste0(" + strata(", strata, ")"))
  k <- concordance(as.formula(formula), d, weights = .w, cluster = .unit, reverse = TRUE,
                   timewt = timewt[[method]], ymax = tau)
  c(list(data = data, score = score, time = time, start = start, strata = strata,
         weighted = weighted, cluster = cluster, method = method, tau = tau), values(k))
}

fitted <- function(data, formula, held_out = FALSE, method = "harrell") {
  d <- load_data(data)
  odd <- d$.row %% 2 == 1
  f <- coxph(as.formula(formula), if (held_out) d[odd, ] else d, model = TRUE)
  k <- if (held_out) concordance(f, newdata = d[!odd, ], timewt = timewt[[method]])
       else concordance(f, timewt = timewt[[method]])
  c(list(data = data, formula = formula, held_out = held_out, method = method), values(k))
}

scores <- list(
  plain = scored("veteran", "karno", "time"),
  weights = scored("veteran", "karno", "time", strata = "celltype", weighted = TRUE),
  limit = scored("lung", "age", "time", tau = 310),
  uno = scored("lung", "age", "time", method = "uno"),
  uno_limit = scored("lung", "age", "time", weighted = TRUE, method = "uno", tau = 310),
  uno_strata = scored("rats", "rx", "time", strata = "sex", weighted = TRUE, cluster = "litter",
                      method = "uno"),
  intervals = scored("cgd", "age", "tstop", "tstart", "sex", TRUE, "id"),
  intervals_limit = scored("cgd", "age", "tstop", "tstart", tau = 200)
)
fits <- list(
  ties = fitted("lung", "Surv(time, status) ~ ph.ecog + ph.karno + strata(sex)"),
  offset = fitted("veteran", "Surv(time, status) ~ celltype + offset(-karno / 30)"),
  cluster = fitted("cgd", "Surv(tstart, tstop, status) ~ treat + age + cluster(id)"),
  uno = fitted("lung", "Surv(time, status) ~ age + sex", method = "uno"),
  held_out = fitted("lung", "Surv(time, status) ~ age + ph.ecog + strata(sex)", TRUE)
)
writeLines(jsonlite::toJSON(list(scores = scores, fits = fits), digits = I(13), auto_unbox = TRUE,
                            null = "null"), "accuracy.json")
