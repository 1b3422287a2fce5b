"""Within-trial cost-effectiveness: from participants' records to draws of each arm's means."""
