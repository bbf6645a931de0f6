# R's model matrix of each formula in formulas.txt, on data.csv, written to matrices.bin.
library(splines)
dummy <- lme4::dummy
invisible(Sys.setlocale("LC_COLLATE", "C"))
data <- read.csv("data.csv")
data$dose <- factor(data$dose, c(2, 5, 10))
out <- file("matrices.bin", "wb")
for (text in readLines("formulas.txt")) {
  # The response, the offset and the columns; nothing if R fails, and NA where it would drop a row.
  found <- tryCatch(suppressWarnings({
    frame <- model.frame(as.formula(text), data, na.action = na.pass, drop.unused.levels = TRUE)
    offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
    cbind(model.response(frame), offset, model.matrix(terms(frame), frame))
  }), error = function(error) numeric())
  writeBin(as.double(c(length(found), found)), out)
}
close(out)
