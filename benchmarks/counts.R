# Runs pomp's pmcmc on boarding-school for counts.py, and writes its draws with the CPU seconds that they took.
# Rscript counts.R DATA.csv OUT.csv SEED ITERATIONS PARTICLES START... COVARIANCE...
# The parameters are held as logs. The process is exact, and is that of `boarding_school` in counts_plain.py.
suppressMessages(library(pomp))
given <- commandArgs(trailingOnly = TRUE)
numbers <- as.numeric(given[-(1:2)])
set.seed(numbers[1])
parameters <- c("log_beta", "log_days_about", "log_days_in_bed", "log_k")
start <- setNames(numbers[4:7], parameters)
covariance <- matrix(numbers[8:23], 4, dimnames = list(parameters, parameters))

advance <- "
  double pair = exp(log_beta) / 763, to_bed = exp(-log_days_about), to_health = exp(-log_days_in_bed), left = dt;
  bed = rbinom(bed, exp(-to_health * dt));
  while (about > 0) {
    double infection = pair * well;
    left += log(unif_rand()) / (about * (infection + to_bed));
    if (left < 0) break;
    if (unif_rand() * (infection + to_bed) < infection) { well--; about++; }
    else { about--; bed += unif_rand() < exp(-to_health * left); }
  }"
prior <- "
  lik = dgamma(exp(log_beta), 4, 2.0 / 4, 1) + dgamma(exp(log_days_about), 4, 2.0 / 4, 1)
    + dgamma(exp(log_days_in_bed), 4, 3.0 / 4, 1) + dgamma(exp(log_k), 2, 10.0 / 2, 1)
    + log_beta + log_days_about + log_days_in_bed + log_k;
  if (!give_log) lik = exp(lik);"
in_bed <- read.csv(given[1])$in_bed
school <- pomp(
  data.frame(day = seq_along(in_bed) + 1, in_bed = in_bed), times = "day", t0 = 0,
  rinit = Csnippet("well = 762; about = 1; bed = 0;"), rprocess = onestep(Csnippet(advance)),
  dmeasure = Csnippet("lik = dnbinom_mu(in_bed, exp(log_k), bed, give_log);"), dprior = Csnippet(prior),
  statenames = c("well", "about", "bed"), paramnames = parameters, params = start
)

seconds <- system.time(fit <- pmcmc(school, Nmcmc = numbers[2], Np = numbers[3], proposal = mvn_rw(covariance)))
draws <- setNames(as.data.frame(exp(as.matrix(traces(fit, parameters)))), sub("log_", "", parameters))
write.csv(cbind(draws, seconds = sum(seconds[1:2])), given[2], row.names = FALSE)
