"""The filter, the searches and the smoother. No constant here can change an optimum."""
