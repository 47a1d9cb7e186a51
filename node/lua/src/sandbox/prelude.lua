-- Replaces the standard functions that call back into Lua, which Rust code never does.
local globals = ...
local error, loadstring, pcall, rawget, select, type = error, loadstring, pcall, rawget, select, type
local concat = table.concat

-- Scripts older than error tables expect pcall to give them a string.
local function flatten(ok, ...)
  if not ok and type((...)) == "table" and type(rawget(..., "err")) == "string" then
    return false, rawget(..., "err")
  end
  return ok, ...
end

function globals.pcall(...)
  return flatten(pcall(...))
end

-- Lua would run the handler inside the hook that kills a script, where nothing can interrupt it.
local function handle(handler, ok, ...)
  if ok then
    return true, ...
  end
  return false, (select(2, pcall(handler, (...))))
end

function globals.xpcall(body, handler)
  return handle(handler, pcall(body))
end

function globals.load(reader, name)
  if type(reader) ~= "function" then
    error("bad argument #1 to 'load' (function expected, got " .. type(reader) .. ")", 2)
  end
  local pieces = {}
  while true do
    local ok, piece = pcall(reader)
    if not ok then
      return nil, piece
    elseif piece == nil or piece == "" then
      return loadstring(concat(pieces), name or "=(load)")
    elseif type(piece) ~= "string" then
      return nil, "reader function must return a string"
    end
    pieces[#pieces + 1] = piece
  end
end
