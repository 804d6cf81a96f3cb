"""What ``Model.predict`` and ``Model.fill`` do, and the result that they return."""
