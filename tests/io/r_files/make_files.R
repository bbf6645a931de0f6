# Write the files that the tests read. Run in this folder: Rscript make_files.R
trial <- data.frame(
  y = c(1.5, 2.25, NA, 4.125, 5.5, 6.75),
  count = c(1L, NA, 3L, 4L, 5L, 6L),
  dose = factor(c("low", "high", "mid", NA, "low", "high"), c("low", "mid", "high", "unused")),
  site = c("Z\u00fcrich", "Bern", NA, "Bern", "Z\u00fcrich", "Bern"),
  treated = c(TRUE, FALSE, NA, TRUE, FALSE, TRUE)
)
saveRDS(trial, "trial.rds")
saveRDS(trial, "trial_xz_version2.rds", compress = "xz", version = 2)
saveRDS(trial, "trial_plain.rds", compress = FALSE)
note <- "not a table"
save(trial, note, file = "one_table.RData", compress = "bzip2")
write.csv(trial, "write_csv.csv", fileEncoding = "UTF-8")
write.csv2(trial, "write_csv2.csv", fileEncoding = "UTF-8")
write.table(trial, "write_table.txt", fileEncoding = "UTF-8")
write.table(trial, "write_table.tsv", sep = "\t", quote = FALSE, fileEncoding = "UTF-8")

classes <- data.frame(
  day = as.Date(c("2020-02-29", NA, "1969-12-31")),
  moment = as.POSIXct(c("2020-02-29 12:30:00", NA, "2021-01-01 00:00:00"), tz = "UTC"),
  wait = as.difftime(c(1, 2.5, NA), units = "days"),
  grade = ordered(c("b", "a", "c"), c("c", "b", "a")),
  kept = I(c(1.5, 2.5, 3.5)),
  latin = iconv(c("caf\u00e9", "NA", "x"), "UTF-8", "latin1"),
  row.names = c("first", "second", "third")
)
classes$scaled <- scale(c(1, 2, 3))
classes$pair <- cbind(a = 1:3, b = 4:6)
classes$unknown <- addNA(factor(c("u", NA, "u")))
saveRDS(classes, "classes.rds")
save(trial, classes, file = "two_tables.RData")

tibble <- structure(trial, class = c("tbl_df", "tbl", "data.frame"))
attr(tibble$y, "label") <- "Outcome"
saveRDS(tibble, "tibble.rds")
saveRDS(trial[c(2, 5), ], "subset.rds")
saveRDS(list(a = 1, b = 2), "list.rds")

# As haven::read_sav(user_na = TRUE) gives them.
spss <- function(x, ...) {
  structure(x, ..., class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", typeof(x)))
}
survey <- data.frame(id = 1:4)
survey$income <- spss(c(1.5, -99, 3, NA), labels = c(refused = -99), na_values = -99)
survey$age <- spss(c(30L, 998L, NA, 999L), na_range = c(998L, 999L))
survey$town <- spss(c("a", "b", "X", "a"), na_values = "X")
saveRDS(survey, "spss.rds")
