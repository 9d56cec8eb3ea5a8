# From the project's root: Rscript tests/reference/merge.R
suppressPackageStartupMessages(library(survival))
set.seed(8)

# Few distinct times, so that records fall on every kind of edge. Some subjects have gaps.
spans <- do.call(rbind, lapply(1:12, function(id) {
  edges <- sort(sample(2:14, 4))
  data.frame(id, a = edges[1:3], b = edges[2:4])[if (id %% 2) c(1, 3) else 1:3, ]
}))
records <- data.frame(id = sample(13, 120, TRUE), t = sample(c(0:16, NA), 120, TRUE))
records$x <- sample(c(1:9, NA), 120, TRUE)
range <- merge(aggregate(a ~ id, spans, min), aggregate(b ~ id, spans, max))
base <- tmerge(range["id"], range, id, tstart = a, tstop = b)
base <- tmerge(base, spans, id, opened = cumtdc(a), closed = cumtdc(b))
kept <- attributes(base)[c("tm.retain", "class")] # tmerge makes no gaps, but takes them
base <- base[base$opened > base$closed, ]
attributes(base)[names(kept)] <- kept
attr(base, "tm.retain")$n <- nrow(base)

merged <- function(term, ...) {
  rows <- eval(bquote(tmerge(base, records, id, v = .(substitute(term)), options = .(list(...)))))
  list(rows = as.list(rows[c("id", "tstart", "tstop", "v")]), report = attr(rows, "tcount")["v", ])
}
results <- list(
  spans = as.list(spans), records = as.list(records),
  carried = merged(tdc(t, x)), kept = merged(tdc(t, x), na.rm = FALSE),
  initial = merged(tdc(t, x, -1)), delayed = merged(tdc(t, x), delay = 1.5),
  onset = merged(tdc(t)), count = merged(cumtdc(t)), total = merged(cumtdc(t, x)),
  events = merged(event(t)), numbered = merged(cumevent(t)),
  split = as.list(survSplit(Surv(time, status) ~ 1, aml, cut = c(13, 30), episode = "period"))
)
jsonlite::write_json(results, "tests/reference/merge.json", na = "null")
