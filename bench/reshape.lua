-- The benchmark's reshaping as a Lua filter: rename access_token, turn expires_in into
-- milliseconds and drop not-before-policy. Envoy's Lua has no JSON library, so this searches the
-- text, which is as fast as Lua gets and less than the filter does: it checks neither the request
-- nor that the response is JSON.
local find, sub, concat = string.find, string.sub, table.concat

local function edit(body, pattern, replace)
  local first, last, value = find(body, pattern)
  if not first then
    return body
  end
  return concat({ sub(body, 1, first - 1), replace(value), sub(body, last + 1) })
end

local function rename()
  return '"accessToken"'
end

local function to_milliseconds(seconds)
  return '"expires_in":' .. seconds .. "000"
end

local function drop()
  return ""
end

function envoy_on_request(handle)
  local headers = handle:headers()
  if headers:get(":path") == "/reshape" then
    headers:replace("accept-encoding", "identity")
    handle:streamInfo():dynamicMetadata():set("reshape", "on", true)
  end
end

function envoy_on_response(handle)
  local headers = handle:headers()
  if headers:get(":status") ~= "200" or not handle:streamInfo():dynamicMetadata():get("reshape") then
    return
  end
  local buffer = handle:body()
  local body = buffer:getBytes(0, buffer:length())
  body = edit(body, '"access_token"', rename)
  body = edit(body, '"expires_in":%s*(%d+)', to_milliseconds)
  body = edit(body, ',%s*"not%-before%-policy":%s*%d+', drop)
  headers:replace("content-length", buffer:setBytes(body))
end
