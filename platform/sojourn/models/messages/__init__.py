"""Which parts of a message work on which customers.

Bhuyan, Kar and Mukherjee, "A Scalable Path Algorithm for Clusterwise Messaging Component Analysis in Digital
Communications" (PACURM). Equation numbers in this package are that paper's.

Stage I puts customers in segments, by a clusterwise regression of their history. Stage II is a hierarchical logit of
each step of the funnel (open, purchase, ...), in which a message's components have an effect in each segment, and
earlier sends decay. The number of segments is chosen along a path of merges. In code, `stage` is a step of the funnel.

    the fit from end to end   fit.py
    the likelihood            estimation/likelihood.py
    the priors                estimation/priors.py
    the sweep                 estimation/sampler.py
    the stored files          fitted/fitted.py
    the scoring               evaluate/holdout.py
    the test for targeting    evaluate/targeting/
"""
