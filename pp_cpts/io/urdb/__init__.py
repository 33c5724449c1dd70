"""Price sheets from OpenEI's US Utility Rate Database (URDB), whose rates are per kWh and kW."""
