# Writes pasted.json: R's designs for formulas in common use, and the knots that rms chooses.
# From this folder: Rscript pasted.R
suppressMessages({library(survival); library(splines); library(rms)})
options(contrasts = c("contr.treatment", "contr.poly"))

set.seed(11)
n <- 120
d <- data.frame(
  time = sample(400, n, TRUE), status = rbinom(n, 1, 0.7), age = sample(35:85, n, TRUE),
  x = round(rnorm(n, 5, 2), 2), z = round(runif(n, 0.5, 9), 1), k = sample(0:3, n, TRUE),
  sex = sample(2, n, TRUE), a = sample(c("p", "q", "r"), n, TRUE), b = sample(c("u", "v"), n, TRUE),
  flag = runif(n) < 0.5, nodes = rpois(n, 2) * rbinom(n, 3, 0.6),
  loss = replace(round(rnorm(n, 8, 9)), sample(n, 14), NA),
  g = replace(sample(c("lo", "mid", "top"), n, TRUE), sample(n, 9), NA),
  code = sample(c("5", "10", "20"), n, TRUE))
entry <- as.Date("2019-06-01") + sample(600, n, TRUE)
d$entry <- format(entry)
d$exit <- format(entry + d$time)
d$seen <- format(entry + 3, "%d/%m/%Y")

# One to a line, or several with " ; " between them.
formulas <- unlist(strsplit(strsplit(r"-(I(age > median(age)) ; I(age >= median(age)) ; I(x < mean(x))
I(age - mean(age)) ; I((age - mean(age))/sd(age)) ; I(age/IQR(age)) ; I(x/sqrt(var(x)))
I((x - min(x))/(max(x) - min(x))) ; I(age - mean(age)) + I((age - mean(age))^2) ; I(x - mean(z))
I(age > median(age)) + loss ; I(x - mean(x)) * g ; cut(x, quantile(x), include.lowest = TRUE) + loss
I(loss > median(loss, na.rm = TRUE)) ; I(loss - mean(loss, na.rm = T)) ; I(loss/sd(loss, TRUE))
ifelse(is.na(loss), median(loss, na.rm = TRUE), loss) + is.na(loss) ; I(log(z) - mean(log(z)))
I(x > quantile(x, 0.75)) ; I(x > quantile(x, probs = 0.9, names = FALSE)) ; I(x > quantile(x, prob = 0.2))
I(abs(x - median(x)) > median(abs(x - median(x)))) ; I(flag - mean(flag)) ; I(scale(x) > median(scale(x)))
ifelse(age > median(age), "old", "young") ; factor(age > median(age), labels = c("young", "old"))
pmin(x, quantile(x, 0.95)) ; pmax(pmin(x, quantile(x, 0.9)), quantile(x, 0.1)) ; log(x - min(x) + 1)
cut(age, quantile(age), include.lowest = TRUE) ; cut(age, quantile(age, 0:3/3), include.lowest = TRUE)
cut(z, quantile(z, seq(0, 1, 0.2)), include.lowest = T) ; cut(x, quantile(x, seq(0, 1, by = 0.1)), include.lowest = TRUE)
cut(z, quantile(z, seq(0, 1, length.out = 8)), include.lowest = TRUE, labels = FALSE)
cut(x, quantile(x, seq(0, 1, length = 4)), include.low = TRUE, labels = c("a", "b", "c"))
cut(age, c(-Inf, median(age), Inf)) ; cut(age, c(0, quantile(age, c(0.25, 0.75)), Inf), right = FALSE)
cut(loss, quantile(loss, na.rm = TRUE), include.lowest = TRUE) ; cut(x, c(min(x), 5, max(x)), include.lowest = TRUE)
cut(nodes, unique(quantile(nodes, 0:10/10)), include.lowest = TRUE) ; cut(age, seq(30, 90, 10))
cut(age, seq(90, 30, by = -20), right = FALSE) ; cut(age * 100, c(0, 5250, 7000, 9000), dig.lab = 4)
cut(age * 100, c(0, 5250, 7000, 9000)) ; cut(age, 3) ; cut(x, 4) ; cut(age, breaks = c(0, 60, 100), labels = 0:1)
cut(age, quantile(age), include.lowest = TRUE, labels = paste0("Q", 1:4)) ; as.numeric(cut(age, c(0, 50, 70, 90)))
relevel(cut(age, c(0, 50, 70, 90)), ref = 2) ; as.integer(cut(x, quantile(x), include.lowest = TRUE))
x + strata(cut(age, quantile(age), include.lowest = TRUE)) ; x + strata(age > median(age))
x + offset(0.1 * (age - mean(age))) ; scale(x, center = median(x), scale = IQR(x)) ; scale(age, 60, 10)
ns(x, knots = quantile(x, c(0.33, 0.67))) ; ns(x, knots = median(x), Boundary.knots = quantile(x, c(0.05, 0.95)))
bs(age, knots = quantile(age, 1:3/4)) ; bs(x, knots = mean(x), degree = 2, Boundary.knots = range(x))
ns(age, knots = seq(45, 75, 10)) ; splines::ns(log(z), df = 3) ; ns(x, knot = 5) ; bs(z, deg = 1, df = 3)
poly(x, 2, raw = T) ; poly(age - mean(age), 3, raw = TRUE) ; poly(x, deg = 2) ; poly(z, 2) * sex
floor(age/10) ; ceiling(x) ; trunc(x - 5) ; round(x) ; round(x, 1) ; round(z/2, digits = 1) ; round(age, -1)
factor(floor(age/10)) ; factor(round(z/3)) ; I(10 * floor(age/10)) ; factor(age%/%20) ; as.integer(x)
sign(x - 5) ; sin(2 * pi * time/365) + cos(2 * pi * time/365) ; tanh(x/5) ; asinh(loss) ; expm1(z/9)
plogis(x - 5) ; qlogis(z/10) ; log(z + 1) ; log(z, base = 10) ; I(1/z) ; I(z^-0.5) ; I(z^2 * log(z)) ; exp(-0.12 * nodes)
pmax(loss, x, na.rm = TRUE) ; pmin(loss, 10, na.rm = TRUE) ; pmin(loss, x) ; pmax(loss, 0, na.rm = FALSE)
pmax(loss, ifelse(flag, x, NA), na.rm = T) ; pmax(age - 60, 0) + age
(k == 1) + (k == 2) ; age + (sex == 2) ; (age > 60) * sex ; x:(a == "q") ; (a != "p") + (k >= 2):z
(age > 60 & sex == 1) ; (age > 70 | k == 0) ; (!flag) + x ; (!is.na(loss)) ; ((x > 5)) ; (x + z > 10)
age > 60 ; !flag ; (age > median(age)) + b ; (k > 0) + x - (k > 0) ; ((k > 1) + (x > 5) + b)^2 ; (loss > 5) + x
interaction(a, b) ; interaction(sex, age > 60) ; interaction(a, b, flag) ; interaction(b, k, sep = "_")
interaction(a, sex, lex.order = TRUE) ; interaction(g, b, drop = TRUE) ; x:interaction(b, sex) ; interaction(a)
relevel(interaction(a, b), ref = "q.v") ; x + strata(interaction(a, b)) ; as.numeric(interaction(b, sex))
paste(a, b) ; paste(b, k, sep = "-") ; paste0("s", sex) ; factor(paste0(a, sex)) ; paste(b, loss > 5)
as.character(k) ; as.character(k * 5) ; as.numeric(as.character(factor(k * 5))) ; as.numeric(code) ; as.integer(code)
as.integer(factor(a)) ; as.integer(age > 60) ; as.double(flag) ; as.logical(k) ; as.factor(sex) * age ; factor(code)
addNA(g) ; addNA(factor(g), ifany = TRUE) + x ; addNA(cut(loss, c(-Inf, 5, Inf))) ; x + strata(addNA(g))
ifelse(is.na(g), "unknown", g) ; is.na(g) + x ; droplevels(factor(a)) ; factor(k, levels = 3:0)
factor(sex, 1:2, c("m", "f")) ; factor(sex, label = c("m", "f")) ; factor(k, level = c(2, 0, 1, 3)) ; factor(k > 1)
factor(pmin(k, 2)) ; relevel(factor(k), "2") ; relevel(as.factor(a), ref = "r") * b ; C(factor(a))
ordered(k) ; as.ordered(a) + x ; ordered(sex) ; ordered(a, levels = c("r", "p", "q")) * x ; ordered(floor(age/10))
ordered(g) + loss ; ordered(k) * b ; ordered(sex, labels = c("m", "f")) ; ordered(cut(age, c(0, 50, 70, 90)))
I(k %in% c(1, 2)) ; I(a %in% "p") ; I(!(a %in% c("p", "q"))) ; I(k %in% seq(0, 2, 2)) ; I((k == 1) * age)
ifelse(k > 1, "high", ifelse(k == 1, "mid", "none")) ; ifelse(loss < 0, NA, loss) ; I(1 * (x > 5))
as.numeric(as.Date(entry)) ; I(as.Date(entry) > as.Date("2020-03-01")) ; I(as.Date(entry) >= "2020-03-01")
as.numeric(as.Date(exit) - as.Date(entry)) ; I(as.numeric(as.Date(entry) - as.Date("2019-01-01"))/365.25)
as.numeric(as.Date(seen, "%d/%m/%Y")) ; as.numeric(as.Date(seen, format = "%d/%m/%Y") - as.Date(entry) + k)
as.numeric(difftime(as.Date(exit), as.Date(entry), units = "days")) ; as.numeric(as.Date(age, origin = "1960-01-01"))
as.numeric(difftime(as.Date(exit), as.Date("2019/01/01"), unit = "weeks")) ; as.numeric(pmin(as.Date(exit), as.Date("2020-12-31")))
I(as.numeric(as.Date(entry)) - min(as.numeric(as.Date(entry)))) ; (as.Date(entry) < "2020-01-01") + x
rcs(age) ; rcs(age, 3) ; rcs(x, 4) + sex ; rcs(z, 6) ; rcs(x, 7) ; rcs(age, c(45, 60, 75)) ; rcs(nodes, 4) ; rcs(nodes, 3)
rcs(age, quantile(age, c(0.1, 0.5, 0.9))) ; rcs(x, 3) * b ; rcs(pmax(x, 4), 4) ; rcs(pmin(age, 75), 5) ; rcs(log(z), 4)
pol(age) ; pol(x, 3) ; pol(z, 2) * b ; lsp(age, 60) ; lsp(x, c(4, 6)) ; lsp(age, median(age)) + sex ; catg(k) ; catg(a)
a/x + z ; b/a ; x %in% b + b ; (x + z + b)^2 - x:z ; a * b - a:b ; sex * (x + z) ; x + z - 1 ; a:b:x)-", "\n")[[1]], " ; "))

case <- function(right) {
  f <- suppressWarnings(coxph(as.formula(paste("Surv(time, status) ~", right)), d, x = TRUE,
                              iter.max = 0))
  # Each column is summed with weights sin(1), sin(2), ..., which a change in any row alters.
  list(right, I(trimws(colnames(f$x))), I(unname(drop(sin(seq_len(nrow(f$x))) %*% f$x))),
       length(unique(f$strata)))
}

# Values as `repeats` of 1, 2, ...: heaps at the ends and inside, few values and few rows.
heaped <- function(i) {
  repeats <- rpois(sample(c(5:12, 30, 60), 1), sample(c(0.3, 1, 3), 1)) + 1
  at <- c(1, length(repeats), sample(length(repeats), 1))[runif(3) < c(0.6, 0.4, 0.25)]
  repeats[at] <- ceiling(sum(repeats) * sample(c(0.05, 0.2, 1, 4), length(at), TRUE))
  count <- sample(3:7, 1)
  knots <- tryCatch(suppressWarnings(attr(rcs(rep(seq_along(repeats), repeats), count), "parms")),
                    error = function(e) NULL)
  list(I(repeats), count, if (length(knots)) I(unname(knots)))
}
invisible(capture.output(knots <- lapply(seq_len(as.integer(Sys.getenv("CASES", 150))), heaped)))

json <- function(x, ...) {
  jsonlite::toJSON(x, digits = I(12), auto_unbox = TRUE, null = "null", na = "null", ...)
}
lines <- function(items) paste(sapply(items, json), collapse = ",\n")
writeLines(c(
  paste0('{"data": ', json(d, dataframe = "columns"), ', "cases": ['), lines(lapply(formulas, case)),
  '], "knots": [', lines(knots), "]}"), "pasted.json")
