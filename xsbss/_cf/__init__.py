"""A Dataset read as plain arrays. Only this layer knows CF conventions and calendars."""
