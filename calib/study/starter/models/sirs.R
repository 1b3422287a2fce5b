# The model of sirs.py, as a command: Rscript sirs.R INPUT OUTPUT
# INPUT has a row for each run. OUTPUT gets the columns run, output, time and value.

simulate <- function(p, population = 100000, steps = 4, years = 2015:2034) {
  susceptible <- 0.98 * population
  infected <- 0.02 * population
  immune <- 0
  cases <- doses <- numeric(length(years))
  for (y in seq_along(years)) {
    vaccination <- if (years[y] >= 2025) p$vaccination else 0
    for (step in seq_len(steps)) {
      infections <- p$transmission * susceptible * infected / population / steps
      recoveries <- p$recovery * infected / steps
      waned <- p$waning * immune / steps
      vaccinated <- vaccination * susceptible / steps
      protected <- p$efficacy * vaccinated
      susceptible <- susceptible + waned - infections - protected
      infected <- infected + infections - recoveries
      immune <- immune + recoveries + protected - waned
      cases[y] <- cases[y] + infections
      doses[y] <- doses[y] + vaccinated
    }
  }
  data.frame(
    run = p$run,
    output = rep(c("cases", "cost", "dalys"), each = length(years)),
    time = years,
    value = c(cases, cases * p$cost_per_case + doses * p$cost_per_dose, cases * p$dalys_per_case)
  )
}

files <- commandArgs(trailingOnly = TRUE)
design <- read.csv(files[1])
results <- lapply(seq_len(nrow(design)), function(i) simulate(as.list(design[i, ])))
write.csv(do.call(rbind, results), files[2], row.names = FALSE)
