"""Engines for the panel of Liesenfeld, Richard and Vogler (2015).

A state x has shape (periods + 1, areas, columns): lambda in each modelled period, and then tau. Its prior is
A x - d ~ N(0, I), where A is square and d is the drift. Each Poisson term is stood in for by a Gaussian
*site* exp(pull lambda - curvature lambda^2 / 2), which gives a normal with precision P = A'A + curvature.

A parameter vector is kappa, rho, the logs of sigma_tau, sigma_e, sigma_xi and sigma_period, and then the coefficients.
A parameter that the model lacks keeps its place, and is never read.
"""
