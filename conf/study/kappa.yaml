name: kappa
