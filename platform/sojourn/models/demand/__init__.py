"""Price elasticity from booking counts, after the web appendix of Meyer, Kauermann and Smith.

The paper is "Interpretable Modeling of Retail Demand and Price Elasticity for Passenger Flights using Booking Data".

    bookings ~ Poisson or negative binomial, with mean
    λ = exposure · exp(b'β) · Σ_k π_k exp(α_k·price + γ_k·ξ),   π = softmax(m'μ_k)
    ξ is the residual of a first-stage regression of the price on an instrument (a control function)
    a Gaussian copula, sampled afterwards, joins the bookings made on one day for flights of one day

The likelihood is in estimation/likelihood.py, and the counts' family in estimation/family.py. The fit is by penalised
maximum likelihood, so estimation/penalties.py stands in place of priors; the copula's flat prior is in
estimation/copula/sampler.py. fitted.py declares the stored files, and evaluate.py scores the holdout. Start reading at
fit/fit.py.
"""
