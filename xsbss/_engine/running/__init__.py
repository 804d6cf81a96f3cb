"""Running task graphs: on threads or on a cluster, and with a progress bar."""
