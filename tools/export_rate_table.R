# Writes the US rate table: a row per sex and age, a column per year, hazards per day.
# From the project's root: Rscript tools/export_rate_table.R
# Needs the R package survival (Debian: r-cran-survival).

us <- survival::survexp.us
labels <- dimnames(us)
cuts <- attr(us, "cutpoints")
stopifnot(
  cuts[[1]] == 365.25 * as.numeric(labels$age),
  cuts[[3]] == as.Date(paste0(labels$year, "-01-01"))
)

lines <- paste(c("sex", "age", labels$year), collapse = ",")
for (sex in labels$sex) for (age in labels$age) {
  rates <- sprintf("%.17g", unclass(us)[age, sex, ])
  lines <- c(lines, paste(c(sex, age, rates), collapse = ","))
}
writeLines(lines, "coxjax/datasets/data/rates_us.csv")
