"""A ward of virtual patients, for staff to rehearse on."""
