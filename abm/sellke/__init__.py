"""The compiled core of the agent engine: Sellke's (1983) construction, for many people at once.

A person leaves a compartment when their integrated hazard reaches their threshold (see `abm/__init__.py`). Updating
every person's integral at every event would be slow, so people who have the same hazard share one integral.

- A *channel* is such an integral, called its *clock*, with a queue of the thresholds that wait on it. Each compartment
  has a channel for the sum of its *shared* transitions, whose hazards are the same for everyone there.
- A *personal* transition has a hazard that is a shared factor times a personal factor. It has a channel for the shared
  factor, and each person's threshold is divided by an upper bound on their personal factor.
- The *timer* is one more channel, whose clock is plain time. It tells when a person's upper bounds run out.
- A *scheduled event* is a threshold on a channel. It *fires* when the channel's clock reaches it. A person's events
  become *stale* when something that they depend on changes, and are then *rescheduled*.
- Arrivals are the transitions out of one more compartment, the *outside*, whose single occupant never leaves.

So the next event is at the front of one of a few queues, and takes about as long to find in a nation as in a town.

Reading order:

1. `state.py` describes the arrays, and `starting_state.py` fills them.
2. `event_loop.py` goes from event to event. It uses `thresholds.py` to schedule and find events, and `transitions.py`
   to apply a transition. That is all that a plain model needs, with `bucket_queue.py` as its priority queue and
   `clock_rates.py` for its rates.
3. `personal_hazards.py` and `personal_memory.py` add people who differ in their traits, their past or their contacts.
   They are compiled only for the models that need them.
4. `driver.py` is the Python around the loop: it grows the arrays, and passes the events to `event_log.py`.
5. `jumps.py` chooses the people of an intervention, `output_sums.py` adds up outputs, and `resumed_state.py` fills the
   arrays with the people of an earlier run.
6. `fixed_step.py` is the alternative with a fixed time step, which exists to show the bias of such a step.
7. `rng.py` and `coupled_distributions.py` supply the random numbers.
8. `large/` keeps an event cheap when the channels are not few, as in a model of many towns.
"""
