# From the project's root: Rscript tests/reference/expected.R
suppressPackageStartupMessages(library(survival))

# The oldest pass the table's last age, and the latest its last year.
d <- mgus2[mgus2$id %% 5 == 0, ]
d$year <- as.Date(paste0(d$dxyr + 20 * (d$id %% 2), "-01-01")) + d$id %% 365
d$age <- 365 * d$age + (7 * d$id) %% 365
d$sex <- ifelse(d$sex == "M", "male", "female")
d$seen <- 30.4 * d$futime
times <- c(100, 365.25, 1826, 3652, 7000)
results <- list(
  times = times,
  ederer = as.vector(survexp(~sex, d, times = times)$surv),
  hakulinen = as.vector(survexp(seen ~ sex, d, times = times, method = "hakulinen")$surv),
  conditional = as.vector(survexp(seen ~ sex, d, times = times, method = "conditional")$surv),
  events = unname(survexp(seen ~ 1, d, method = "individual.h"))
)
jsonlite::write_json(results, "tests/reference/expected.json", digits = 14)
