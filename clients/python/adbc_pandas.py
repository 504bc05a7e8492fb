"""Writes a pandas frame to facstore and queries it back.

pip install adbc-driver-flightsql pandas pyarrow
python adbc_pandas.py grpc://127.0.0.1:50051
"""

import sys

import pandas as pd
from adbc_driver_flightsql import dbapi

cities = pd.DataFrame({"city": ["Oslo", "Lima", "Pune"], "millions": [0.7, 10.1, 7.2]})

# For a server with users, add db_kwargs={"username": ..., "password": ...}.
with dbapi.connect(sys.argv[1], autocommit=True) as connection:
    cities.to_sql("example_cities", connection, if_exists="replace", index=False)
    print(pd.read_sql("select city from example_cities where millions > 5", connection))
