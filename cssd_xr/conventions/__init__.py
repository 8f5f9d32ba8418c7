"""The CF conventions that readers, results and stores share."""
