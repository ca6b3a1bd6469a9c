"""Reading files: tables, time stamps, series, weather and charging sessions."""
