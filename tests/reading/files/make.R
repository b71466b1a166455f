# Writes the R files beside it, which the tests read. Run it in this folder, with Rscript.

odd <- data.frame(
  t = c(0, 1, 0), series = ts(c(10, 20, 30), start = 2000, frequency = 4), check.names = FALSE
)
odd$clock <- strptime(c("2020-01-31 10:11:12", NA, "1999-12-01 00:00:00"), "%F %T")
odd$level <- addNA(factor(c("b", NA, "a")))
odd$named <- tapply(3:1, c("z", "y", "x"), sum)
odd$scaled <- scale(1:3)
odd$wide <- ts(cbind(1:3, 4:6))
odd$text <- as.character(c(7L, NA, 9L))
odd$answer <- structure(
  c(1, 2, 9), labels = c(no = 1, yes = 2), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled")
)
saveRDS(odd, "columns.rds")

saveRDS(data.frame(a = 1:2, a = 3:4, a.1 = 5:6, check.names = FALSE), "names.rds")

saveRDS(data.frame(
  day = as.Date(c(18000, -Inf, NA), origin = "1970-01-01"),
  time = as.POSIXct(c(1e9, 1e15, 1.5), origin = "1970-01-01", tz = "UTC")
), "dates.rds")

table <- data.frame(a = 1:3)
own <- function(x) x
from_base <- function(x) x
environment(from_base) <- .BaseNamespaceEnv
series <- ts(cbind(1:3, 4:6))
bytes <- as.raw(1:3)
model <- (function(unused) y ~ x)()
save(own, from_base, series, bytes, model, table, file = "workspace.RData")
