"""Follow referrals to an answer, and choose which server to ask."""
