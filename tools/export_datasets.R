# Writes the bundled data sets and their schema. From the project's root:
#   Rscript tools/export_datasets.R
# Needs the R packages survival and jsonlite (Debian: r-cran-survival, r-cran-jsonlite).

folder <- "coxjax/datasets/data"
sets <- c(
  "aml", "bladder", "bladder1", "bladder2", "cgd", "cgd0", "colon", "diabetic", "heart", "jasa",
  "kidney", "lung", "mgus2", "ovarian", "pbc", "pbcseq", "rats", "rhDNase", "udca", "udca1",
  "udca2", "veteran"
)

# A factor's type is the list of its levels.
column_type <- function(x) {
  if (is.factor(x)) return(as.list(levels(x)))
  if (inherits(x, "Date")) return("date")
  if (is.character(x)) return("str")
  if (!anyNA(x) && all(x == round(x))) "int64" else "float64"
}

# Fifteen digits where they give the same double back, else all seventeen. The check parses with
# jsonlite, which rounds correctly; as.numeric() can be one bit off.
exact_text <- function(x) {
  short <- sprintf("%.15g", x)
  same <- jsonlite::fromJSON(paste0("[", paste(short, collapse = ","), "]")) == x
  ifelse(same, short, sprintf("%.17g", x))
}

column_text <- function(x) {
  known <- !is.na(x)
  text <- rep("", length(x))
  text[known] <- if (is.numeric(x)) exact_text(as.double(x[known])) else as.character(x[known])
  stopifnot(!grepl('[,"\n]', text))  # so nothing needs quoting
  text
}

schema <- list()
for (name in sets) {
  frame <- getExportedValue("survival", name)
  rows <- do.call(paste, c(unname(lapply(frame, column_text)), sep = ","))
  header <- paste(names(frame), collapse = ",")
  writeLines(c(header, rows), file.path(folder, paste0(name, ".csv")))
  schema[[name]] <- lapply(frame, column_type)
}
jsonlite::write_json(schema, file.path(folder, "schema.json"), auto_unbox = TRUE, pretty = TRUE)
