# The paper's table of κ̂, for model=anova_poisson.
lam: [1, 2, 3, 4]
omega: [0.6, 0.7, 0.8, 0.9]
