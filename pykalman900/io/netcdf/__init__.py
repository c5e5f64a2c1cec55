"""The one NetCDF reader: it masks, unpacks and decodes time as the CF conventions say."""
