"""A Dataset read as a field. Only this layer knows CF conventions and calendars."""
