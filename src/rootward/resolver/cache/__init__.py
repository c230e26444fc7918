"""What a resolver remembers: answers, denials, delegations and how servers behave."""
