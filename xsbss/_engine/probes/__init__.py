"""Fixed samples and audits, which a pass takes beside its sums."""
