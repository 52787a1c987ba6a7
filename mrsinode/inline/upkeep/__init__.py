"""What lets a node run for months unattended: status, health, metrics, retention and sending again."""
