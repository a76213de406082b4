-- Caches a grant, unless its tenant has changed since it was read.
-- KEYS: the tenant's state, the grant. ARGV: the version it was read at, the grant, its lifetime.
local state = redis.call('GET', KEYS[1])
if state and struct.unpack('<d', state) == tonumber(ARGV[1]) then
  redis.call('SET', KEYS[2], ARGV[2], 'EX', ARGV[3])
end
return 1
