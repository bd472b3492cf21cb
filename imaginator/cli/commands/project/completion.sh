
# bash cuts words at ":" and "=", and an image's name has colons. This joins the pieces for the function
# above, and gives bash back only the piece that it replaces.
_imaginator_whole_words() {
    local - line=${COMP_LINE:0:COMP_POINT} words=() word completion type value at
    set -f
    for word in "${COMP_WORDS[@]:0:COMP_CWORD+1}"; do
        if [[ ${#words[@]} == 0 || $line == [[:blank:]]* ]]; then words+=(""); fi
        line=${line#"${line%%[![:blank:]]*}"}
        words[-1]+=${line:0:${#word}}
        line=${line:${#word}}
    done
    local COMP_WORDS=("${words[@]}") COMP_CWORD=$((${#words[@]} - 1))
    _imaginator_completion "$1" 2>/dev/null

    local kept=${words[-1]%"$2"}
    kept=${kept#-*=}
    for at in "${!COMPREPLY[@]}"; do
        value=${COMPREPLY[at]#"${kept//[\"\'\\]/}"}
        # Inside an open quotation, bash closes it.
        [[ $kept == *[\"\'] ]] || printf -v value %q "$value"
        COMPREPLY[at]=$value
    done
}

complete -o nosort -F _imaginator_whole_words imaginator
