# From the project's root: Rscript tests/reference/mortality.R
suppressPackageStartupMessages(library(survival))

trial <- pbc[pbc$id <= 312, ]
d <- transform(pbc[pbc$id > 312, ], possible = ifelse(bili > 2, 1200, 4000))
fit <- coxph(Surv(time, status == 2) ~ age + log(bili) + edema, trial,
             control = coxph.control(eps = 1e-12, toler.chol = 1e-13))
curve <- function(formula, method) {
  c(survexp(formula, d, method = method, times = c(30, 365, 1000, 2000, 3500), ratetable = fit)$surv)
}

j <- transform(jasa, age = as.numeric(accept.dt - birth.dt), sex = "male", year = accept.dt)
j <- j[j$futime > 0, ]
table <- pyears(
  Surv(futime, fustat) ~ surgery + tcut(0 * futime, c(0, 30, 365, 1e5)) +
    tcut(age, c(0, 40, 50, 200) * 365.25) +
    tcut(as.numeric(year), as.numeric(as.Date(c("1900-01-01", "1971-01-01", "2100-01-01")))),
  j, ratetable = survexp.us
)
cells <- function(x) c(aperm(x))[c(aperm(table$n)) > 0]

jsonlite::write_json(list(
  ederer = curve(~edema, "ederer"),
  hakulinen = curve(possible ~ 1, "hakulinen"),
  conditional = curve(time ~ 1, "conditional"),
  table = list(n = cells(table$n), person_years = cells(table$pyears),
               observed = cells(table$event), expected = cells(table$expected))
), "tests/reference/mortality.json", digits = 13)
