# Use the R package in the folder r without installing it:
#
#   source(file.path(reticulate::import("lmmediag")$`__path__`, "lmmediag.R"))
#
# Only lmer_me(), glmer_me() and me_refit() are added to the workspace.
lmer_me <- local({
  folder <- reticulate::import("lmmediag")$`__path__`[[1]]
  home <- new.env(parent = asNamespace("stats"))
  for (file in list.files(file.path(folder, "r", "R"), "\\.R$", full.names = TRUE)) {
    sys.source(file, home)
  }
  home$.onLoad()
  apply(parseNamespaceFile("r", folder)$S3methods, 1, function(entry) {
    owner <- if (is.na(entry[4])) "stats" else entry[4]
    method <- home[[paste(entry[1], entry[2], sep = ".")]]
    register <- function(...) registerS3method(entry[1], entry[2], method, asNamespace(owner))
    if (isNamespaceLoaded(owner)) register()
    setHook(packageEvent(owner, "onLoad"), register)
  })
  home$lmer_me
})
glmer_me <- environment(lmer_me)$glmer_me
me_refit <- environment(lmer_me)$me_refit
