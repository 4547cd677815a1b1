name: calibration
prior_sd: {}  # name: sd of its normal prior on the log or logit scale; a parameter left out gets 0.3
