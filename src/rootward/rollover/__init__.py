"""Key states, rollovers and the pre-publication check.

Nothing here does I/O: the state, the policy, what was seen at the parent and the time are all passed in.
Start with `state`, then `safety`, `planner` and `schedule`.
"""
