# Runs one peer for peers.py, and writes its draws with the CPU seconds that they took.
# Rscript peers.R PEER DATA.csv OUT.csv SEED ITERATIONS BLOCK MEANS... VARIANCES...
given <- commandArgs(trailingOnly = TRUE)
people <- read.csv(given[2])
numbers <- as.numeric(given[-(1:3)])
set.seed(numbers[1])
iterations <- numbers[2]
start <- numbers[4:6]  # beta, power and gamma
variance <- numbers[7:8]

continuous <- function() {
  cases <- which(!is.na(people$removed))
  first <- which(!is.na(people$first_infectious))
  cases <- c(first, setdiff(cases[order(people$removed[cases])], first))
  order <- c(cases, setdiff(seq_len(nrow(people)), cases))
  removed <- ifelse(is.na(people$removed), Inf, people$removed)[order]
  onset <- c(people$first_infectious[first], pmax(removed[-1] - 2 / start[3], people$first_infectious[first] + 1e-3))
  outbreak <- EpiILMCT::as.epidat(
    type = "SIR", kerneltype = "distance", inf.time = onset, rem.time = removed, id.individual = order,
    location = cbind(people$x, people$y)
  )
  prior <- function(at) list(start[at], c("gamma", 1, 0.01, sqrt(variance[at])))  # its "variance" is used as an sd
  fit <- EpiILMCT::epictmcmc(
    outbreak, distancekernel = "powerlaw", datatype = "known removal", blockupdate = c(1, numbers[3]),
    nsim = iterations, control.sus = list(prior(1), rep(1, nrow(people))), kernel.par = prior(2),
    delta = list(2, start[3], c(1, 0.01))
  )
  setNames(as.data.frame(as.matrix(fit$parameter.samples)), c("beta", "power", "gamma"))
}

daily <- function() {
  outbreak <- as.epidata(
    type = "SIR", n = nrow(people), x = people$x, y = people$y,
    inftime = ifelse(is.na(people$infectious), 0, people$infectious), infperiod = rep(3, nrow(people))
  )
  fit <- epimcmc(
    outbreak, tmin = 2, tmax = 7, niter = iterations, sus.par.ini = start[1], beta.ini = start[2],
    pro.sus.var = variance[1], pro.beta.var = variance[2], prior.sus.dist = "gamma", prior.sus.par = c(1, 0.01),
    prior.beta.dist = "gamma", prior.beta.par = c(1, 0.01), adapt = TRUE, acc.rate = 0.35
  )
  setNames(as.data.frame(as.matrix(fit$Estimates)), c("beta", "power"))
}

suppressMessages(library(given[1], character.only = TRUE))
seconds <- system.time(draws <- if (given[1] == "EpiILMCT") continuous() else daily())
write.csv(cbind(draws, seconds = sum(seconds[1:2])), given[3], row.names = FALSE)
