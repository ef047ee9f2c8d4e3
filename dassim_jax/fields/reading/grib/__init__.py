"""GRIB. ecCodes decodes the messages and cfgrib names what they hold. Their places and times are worked out here."""
