"""Writes a polars frame to facstore and queries it back with a parameter.

pip install adbc-driver-flightsql polars pyarrow
python adbc_polars.py grpc://127.0.0.1:50051
"""

import sys

import polars as pl
from adbc_driver_flightsql import dbapi

cities = pl.DataFrame({"city": ["Oslo", "Lima", "Pune"], "millions": [0.7, 10.1, 7.2]})

with dbapi.connect(sys.argv[1], autocommit=True) as connection, connection.cursor() as cursor:
    cursor.adbc_ingest("example_cities", cities.to_arrow(), mode="replace")
    sql = "select city from example_cities where millions > ?"
    print(pl.read_database(sql, connection, execute_options={"parameters": [5]}))
