"""The model as individual people, who are Mesa agents with traits and histories (the engine "agents").

Each person leaves their compartment by transition j at the *hazard* h_j, which is a rate per person. It may depend on
time, on the counts, and on the person: their traits, their past and their neighbours. Where it depends on time and
the counts alone, the people together are exactly the count process of `gillespie/`, with the propensity
a_j = h_j * (the people in the compartment). The two packages share no sampling code, so their agreement is a test.

Events are found in continuous time by Sellke's construction. On entering a compartment at time t0, a person draws a
*threshold* Q from the exponential distribution with mean 1. They leave at the time t at which

    integral from t0 to t of (sum over j of h_j(s)) ds = Q

and they leave by transition j with a probability in proportion to h_j(t). To give stays another shape, such as a
prescription of fixed length, Q is drawn from another distribution with mean 1.

Reading order:

1. `textbook.py` gives the idea in a page: plain Mesa agents, moved on a short time step.
2. `engine.py` is the engine "agents". It runs one community for each replicate.
3. `community.py` and `person.py` are the Mesa classes that users see and subclass. `registry.py` makes the people's
   objects, `clock.py` keeps Mesa's time, and the top of `community.py` lists its smaller helpers.
4. `hazards.py` turns a model into each person's ways out of each compartment, with the help of `factors.py`.
5. `sellke/` holds the people in arrays and finds their events, in compiled code. Its `__init__.py` says how.
6. `distributions.py` draws traits and stays, `contact_network.py` lays out who knows whom, `resume.py` takes on the
   people of an earlier run, and `ram_limit.py` refuses a population that is too large.

Papers:

- T. Sellke (1983). On the asymptotic distribution of the size of a stochastic epidemic. J. Appl. Probab. 20, 390-394.
- V. Grimm and S. F. Railsback (2005). Individual-based Modeling and Ecology. Princeton University Press.
"""
