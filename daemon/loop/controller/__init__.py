"""What the daemon does: it reads the devices, proposes doses and sends them. No thread or socket is here."""
