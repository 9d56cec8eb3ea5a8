# Rscript histories_peer.R FOLDER: reads float64 columns, writes the seconds and the merged rows.
suppressPackageStartupMessages(library(survival))
folder <- commandArgs(TRUE)[1]
read <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
subjects <- data.frame(id = as.integer(read("id")), end = read("end"), dead = read("dead"))
visits <- data.frame(id = as.integer(read("who")), day = read("day"), x = read("x"))

seconds <- system.time({
  rows <- tmerge(subjects[c("id", "end")], subjects, id, status = event(end, dead))
  rows <- tmerge(rows, visits, id, x = tdc(day, x, 0))
})[["elapsed"]]
columns <- unlist(rows[c("id", "tstart", "tstop", "status", "x")], use.names = FALSE)
writeBin(c(seconds, columns), file.path(folder, "result"))
