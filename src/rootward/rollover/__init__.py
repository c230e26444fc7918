"""Key states, rollovers and the gate. All of it is pure: state, policy, observations and time go in."""
