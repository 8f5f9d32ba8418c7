"""Statistics: noise, outliers, seasons, the choice of parameters and a jump's uncertainty."""
