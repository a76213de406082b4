-- Reads keys together with the clock that they go by.
return {redis.call('TIME'), redis.call('MGET', unpack(KEYS))}
