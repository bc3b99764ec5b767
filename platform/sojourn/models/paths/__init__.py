"""Where a visit goes next, and whether it will convert.

Montgomery, Li, Srinivasan and Liechty (2004), "Modeling Online Browsing and Path Analysis Using Clickstream Data".

The next page's category is a multinomial probit choice, with exit as the base. The utilities follow a vector
autoregression, whose coefficients differ by customer and by hidden state. The state follows a continuous-time Markov
chain.

The fit, end to end     fit/fit.py
The likelihood          estimation/likelihood.py
The priors              estimation/priors.py
The sweep               estimation/sampler.py
The stored files        fitted.py
The scoring             evaluate/holdout.py
"""
